"""From a request to its hits: filters, the plan, and the kernel's view of a snapshot."""
