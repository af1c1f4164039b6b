"""What any rkrp process needs: listening, channels, security, admission, logs and the machine's limits."""
