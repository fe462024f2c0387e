import { nodeConfig } from '../../bus/config.ts';
import { identityOf, keyOf } from '../../operator/plan/inputs/objects.ts';
import { nextPeeringState } from '../../operator/plan/next-peering-state.ts';
import { peeringState } from '../../operator/plan/peering/state.ts';
import { assessGroups } from '../../operator/plan/status/assessment.ts';
import { nodeObject, overlayFleet, peerSecret } from './manifests.ts';
import { planned, put } from './planning.ts';

export const KEY = Buffer.alloc(32, 3).toString('base64');

/** One cluster's planner, with the nodes `gateway` and `worker`. */
export class Operator {
  heard = new Map();

  constructor(name: string, peers, peering = {}) {
    this.name = name;
    this.planner = planned(
      nodeObject('gateway', '10.0.0.1', 'a', { role: 'gateway' }),
      nodeObject('worker', '10.0.0.2', 'a'),
      ...peers.map((peer) => peerSecret(peer.name, KEY)),
      overlayFleet('default', { peering: { name, nodeSelector: { role: 'gateway' }, ...peering }, peers }),
    );
  }

  apply(...objects) {
    return put(this.planner, ...objects);
  }

  remove({ kind, metadata }) {
    this.planner.put(kind, keyOf(metadata), undefined);
    this.planner.record(identityOf(metadata), undefined);
    this.planner.replan();
  }

  assignment(node = 'gateway') {
    return nodeConfig.parse(this.planner.configFor(node)).assignment;
  }

  toward(peer: string) {
    return this.assignment().peering.peers.find(({ name }) => name === peer);
  }

  get situation() {
    const { objects, plan } = this.planner;
    const link = { way: 'udp', at: '', gateway: '', roundTripMs: 1 };
    const peers = [...this.heard].map(([name, bulletin]) => ({ name, link, bulletin }));
    const reportOf = (node) => ({
      node,
      configRevision: this.planner.configFor(node).revision,
      groups: [],
      unboundPods: [],
      peers,
    });
    return {
      objects,
      plan,
      natsConnected: true,
      reports: new Map(['gateway', 'worker'].map((node) => [node, reportOf(node)])),
    };
  }

  get claims() {
    return this.planner.plan.catalog.peeringState.stored.own.claims;
  }

  group(id: string) {
    const { plan, verdict } = assessGroups(this.situation).get(id);
    return { address: plan.address, state: verdict.state, ...(verdict.degraded ?? verdict) };
  }

  hear(other: Operator) {
    this.heard.set(other.name, other.toward(this.name).bulletin);
  }

  /** Stores the peering state and the addresses, as the leader does. */
  step(nowMs: number) {
    const next = nextPeeringState(this.situation, nowMs);
    if (next) this.planner.setPeeringState(peeringState.parse(JSON.parse(JSON.stringify(next))));
    this.planner.replan();
    for (const { object, address } of this.planner.plan.catalog.groups.values())
      this.planner.record(identityOf(object.metadata), address);
    this.planner.replan();
  }
}
