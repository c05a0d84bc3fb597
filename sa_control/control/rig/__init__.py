"""Tuning a real device: a few episodes, each within its interlocks and with consent."""
