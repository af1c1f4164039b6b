"""The wire: the rkrp.v1 schema, chunk framing, and what both servers need of gRPC."""
