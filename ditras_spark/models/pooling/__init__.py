"""What the fitted models store in place of counts that rest on few users."""
