apiVersion: v1
kind: Namespace
metadata:
  name: rkrp
  labels:
    pod-security.kubernetes.io/enforce: restricted
