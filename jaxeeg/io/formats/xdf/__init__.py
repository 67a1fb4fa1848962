"""XDF, the file of Lab Streaming Layer."""
