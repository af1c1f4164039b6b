"""The master. Its folders import only those before them: race, engine, pool, store, service."""
