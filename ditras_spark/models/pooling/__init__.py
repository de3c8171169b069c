"""What the fitted models store in place of counts and values that rest on few users."""
