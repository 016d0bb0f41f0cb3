"""What runs in the driver: handing out the pending solves, and storing what comes back."""
