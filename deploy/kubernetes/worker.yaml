# Headless, so that the name resolves to every ready worker and the master dials each itself.
apiVersion: v1
kind: Service
metadata:
  name: worker
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: rkrp
    app.kubernetes.io/component: worker
  ports:
    - {name: grpc, port: 50052, targetPort: grpc}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
spec:
  replicas: 8
  # Cluster DNS may serve an old list of workers for 30 s. An old worker goes only once its successor has
  # been ready for longer than that, so the master never loses all that it knows.
  minReadySeconds: 40
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels:
      app.kubernetes.io/name: rkrp
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rkrp
        app.kubernetes.io/component: worker
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      # Parity covers a lost node only if that node held few of a job's tasks.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: rkrp
              app.kubernetes.io/component: worker
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: rkrp
          args: [worker]
          env:
            - {name: RKRP_LISTEN, value: "0.0.0.0:50052"}
            - {name: RKRP_TOKEN_FILE, value: /etc/rkrp/token}
            - {name: RKRP_DRAIN_SECONDS, value: "30"}
            - {name: RKRP_LOG_JSON, value: "true"}
            - name: RKRP_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: grpc, containerPort: 50052}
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
          readinessProbe:
            exec: {command: [python, -m, rkrp_proto.probe, rkrp.v1.WorkerService]}
            periodSeconds: 5
            timeoutSeconds: 10
          # A worker sizes its BLAS threads and its memory budget from these limits.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: token, mountPath: /etc/rkrp, readOnly: true}
      volumes:
        - name: token
          secret: {secretName: rkrp-token}
