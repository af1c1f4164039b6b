apiVersion: v1
kind: Service
metadata:
  name: master
spec:
  selector:
    app.kubernetes.io/name: rkrp
    app.kubernetes.io/component: master
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: master
spec:
  replicas: 1
  # Two masters cannot share a data folder. Clients retry while there is none.
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: rkrp
      app.kubernetes.io/component: master
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rkrp
        app.kubernetes.io/component: master
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: master
          image: rkrp
          args: [master]
          env:
            - {name: RKRP_LISTEN, value: "0.0.0.0:50051"}
            - {name: RKRP_WORKERS, value: "worker:50052"}
            - {name: RKRP_METRICS, value: "0.0.0.0:9090"}
            - {name: RKRP_DATA, value: /data}
            - {name: RKRP_TOKEN_FILE, value: /etc/rkrp/token}
            - {name: RKRP_DRAIN_SECONDS, value: "30"}
            # Under the volume's limit, so that a job is refused before the pod is evicted. It also gives the
            # spool's files names, without which the kubelet does not count them.
            - {name: RKRP_MAX_SPOOL_BYTES, value: 19GiB}
            - {name: RKRP_LOG_JSON, value: "true"}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: metrics, containerPort: 9090}
          # Commands, because Kubernetes' own gRPC probes cannot speak TLS.
          startupProbe:
            exec: {command: [python, -m, rkrp_proto.probe]}
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 60
          livenessProbe:
            exec: {command: [python, -m, rkrp_proto.probe]}
            timeoutSeconds: 10
            failureThreshold: 6
          # Ready only while a worker is live. A restart would not bring one, so liveness does not ask.
          readinessProbe:
            exec: {command: [python, -m, rkrp_proto.probe, rkrp.v1.MasterService]}
            periodSeconds: 5
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 4Gi, ephemeral-storage: 21Gi}
            limits: {cpu: "4", memory: 4Gi, ephemeral-storage: 21Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: token, mountPath: /etc/rkrp, readOnly: true}
            - {name: spool, mountPath: /spool}
            - {name: data, mountPath: /data}
      volumes:
        - name: token
          secret: {secretName: rkrp-token}
        - name: spool
          emptyDir: {sizeLimit: 20Gi}
        - name: data
          persistentVolumeClaim: {claimName: data}
