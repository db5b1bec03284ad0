"""The alarms of a loop. They are judged from its signals alone, never from a model."""
