"""What trajectories are for (section 7): flows, contacts, anomalies and other tools."""
