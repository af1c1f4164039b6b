"""The master: it plans a job, races its tasks on workers and decodes the product."""
