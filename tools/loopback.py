"""Settings for the file that LSLAPICFG names. They restrict liblsl, which multicasts, to loopback."""

LSL_SETTINGS = "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\nListenAddress = 127.0.0.1\n"
