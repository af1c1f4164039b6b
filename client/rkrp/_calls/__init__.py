"""Talking to a master: the channel, its credentials, and the bytes of each call."""
