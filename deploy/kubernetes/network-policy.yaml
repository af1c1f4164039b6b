# Workers hear only from the master and each other, and call only each other.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: worker
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rkrp
      app.kubernetes.io/component: worker
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: rkrp
              app.kubernetes.io/component: master
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: rkrp
              app.kubernetes.io/component: worker
      ports:
        - port: 50052
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: rkrp
              app.kubernetes.io/component: worker
      ports:
        - port: 50052
---
# The master hears from pods that carry a label, in any namespace, and calls only workers and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: master
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rkrp
      app.kubernetes.io/component: master
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {rkrp-client: "true"}
      ports:
        - port: 50051
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {rkrp-metrics: "true"}
      ports:
        - port: 9090
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: rkrp
              app.kubernetes.io/component: worker
      ports:
        - port: 50052
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
