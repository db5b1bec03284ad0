"""Internal: `auto` keeping limits and looking ahead, beside an MPC that knows the plant."""
