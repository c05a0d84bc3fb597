"""The default step rule, which lets a named method run with no gains."""
