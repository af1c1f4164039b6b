apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rkrp
resources:
  - namespace.yaml
  - master.yaml
  - worker.yaml
  - network-policy.yaml
# The Secret is made from a git-ignored file, so that there is no default token to forget to change:
#   openssl rand -hex 32 > deploy/kubernetes/token
secretGenerator:
  - name: rkrp-token
    files: [token]
images:
  # Where you pushed the image.
  - name: rkrp
    newName: registry.example/rkrp
    newTag: 0.2.0
