"""Head models: one small interface, one file per method."""
