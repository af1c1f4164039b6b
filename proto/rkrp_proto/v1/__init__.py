"""Messages and stubs generated from the .proto files beside them. `make proto` rewrites them."""
