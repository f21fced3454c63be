"""Stand-ins for the rigs, which speak their protocols, to rehearse a set-up without one."""
