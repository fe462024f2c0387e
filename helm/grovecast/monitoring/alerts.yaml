groups:
  - name: grovecast
    rules:
      - alert: GrovecastNoLeader
        expr: absent(grovecast_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Grovecast operator leads.
          description: Running traffic goes on, but new pods and groups get none. Check the operator's pods and their access to the API server.
      - alert: GrovecastNatsUnreachable
        expr: grovecast_operator_nats_connected == 0 or grovecast_agent_nats_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} cannot reach NATS.'
          description: Running traffic goes on, but changes do not reach the agents.
      - alert: GrovecastAgentMissing
        expr: max(grovecast_operator_agents{state="missing"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} nodes have no working agent.'
          description: Their pods get no multicast. Run kubectl grovecast status.
      - alert: GrovecastGroupStalled
        expr: max(grovecast_operator_groups{state="stalled"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} groups need a change that only a person can make.'
          description: kubectl get multicastgroups -A -o wide shows what to do.
      - alert: GrovecastGroupPartitioned
        expr: max(grovecast_operator_groups_not_ready{reason="Partitioned"}) > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The members of {{ $value }} groups are not on one tree.
          description: Some of their pods get no data. Check that nodes reach each other on the overlay's UDP port. kubectl grovecast status names the nodes.
      - alert: GrovecastGroupNotReady
        expr: max by (reason) (grovecast_operator_groups_not_ready{reason=~"NoAgent|AgentTooOld|Configuring|AllocatingAddress|AwaitingClaim"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} groups are not ready ({{ $labels.reason }}).'
          description: kubectl get multicastgroups -A -o wide shows what they wait for.
      - alert: GrovecastGroupDegraded
        expr: max by (reason) (grovecast_operator_groups_degraded{reason!="RecentGaps"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} groups are degraded ({{ $labels.reason }}).'
          description: They work, but some pods may miss data. kubectl grovecast status names the cause.
      - alert: GrovecastGroupGaps
        expr: max(max_over_time(grovecast_operator_groups_degraded{reason="RecentGaps"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} Reliable groups have lost data.'
          description: kubectl grovecast events lists the gaps.
      - alert: GrovecastAgentShortOfCpu
        expr: max(grovecast_operator_agents_degraded{reason="ShortOfCpu"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} agents are short of CPU.'
          description: Data may be late or lost. Remove any CPU limit from the agents, or raise their request. kubectl grovecast status names the nodes.
      - alert: GrovecastTreeDetached
        expr: grovecast_agent_trees{state="searching"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} finds no parent in {{ $value }} trees.'
          description: Check that nodes reach each other on the overlay's UDP port.
      - alert: GrovecastLinksFlapping
        expr: increase(grovecast_agent_events_total{type="linkDown"}[15m]) > 20
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} keeps losing its peers.'
          description: The network is losing packets, or agents are starved of CPU.
      - alert: GrovecastPeerDown
        expr: max by (peer) (grovecast_agent_peer_active) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'There is no link to the cluster {{ $labels.peer }}.'
          description: Groups go on within each cluster. kubectl grovecast status names the cause.
      - alert: GrovecastAgentOverloaded
        expr: rate(grovecast_agent_drops_total{reason=~"captureOverflow|receiveOverflow|sendFailed"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} drops traffic ({{ $labels.reason }}).'
          description: Pods send more than the agent or the node's uplink can carry. Remove any CPU limit from the agents.
      - alert: GrovecastPodNotBound
        expr: grovecast_agent_unbound_pods > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} finds no veth for {{ $value }} selected pods.'
          description: Those pods can neither send nor receive. The group's Degraded condition names them.
      - alert: GrovecastAgentErrors
        expr: increase(grovecast_agent_internal_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The packet loop on {{ $labels.instance }} has thrown an exception.
          description: The agent's log has the stack trace.
