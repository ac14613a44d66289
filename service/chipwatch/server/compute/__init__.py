"""The worker processes, in which the pipelines run.

Sockets and pipelines both need the GIL for most of their time, so as threads they shared one core.
`pool` and `worker` run in the service; `host` and `jobs` in a worker; `wire` lies between them.
"""
