"""The wire: the rkrp.v1 schema, its generated code, chunk framing and entry types."""
