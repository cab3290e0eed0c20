"""All that reads pandapower's private parts."""
