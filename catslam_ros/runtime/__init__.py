"""The process itself: compiled kernels, threads, memory, timing and survivable faults."""
