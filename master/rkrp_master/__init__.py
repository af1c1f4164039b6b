"""The master, which plans each job, schedules its tasks on workers, and checks and decodes the results.

Each folder imports only the folders listed above it:

- `race`: the rules of scheduling, as a state machine with no I/O.
- `engine`: the planner, and the driver that carries out a race over any transport.
- `pool`: the transport to rkrp's own workers.
- `store`: stored matrices.
- `service`: the RPCs, their limits, the metrics and the dashboard.
"""
