"""Files in and out: recordings, volumes, tables, the catalog and the result store."""
