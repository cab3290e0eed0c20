"""The screen: enclosures of first order for changed networks, on the factors of the intact one."""
