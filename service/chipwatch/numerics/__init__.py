"""How kernels are compiled and cached, and what the stages share."""
