"""Internal: how soon the alarms catch a fault, and how often they are raised without one."""
