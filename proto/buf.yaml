version: v2
lint:
  use:
    - STANDARD
    - COMMENTS
  except:
    # The folder is named for the Python package, rkrp_proto, which must not shadow the client's, rkrp.
    - PACKAGE_DIRECTORY_MATCH
