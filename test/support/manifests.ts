const resource =
  (kind: string) =>
  (id: string, spec = {}) => {
    const [name, namespace] = id.split('/').reverse();
    return { apiVersion: 'grovecast.io/v1alpha1', kind, metadata: { name, namespace }, spec };
  };

/** Each takes `namespace/name`, or the name alone. */
export const group = resource('MulticastGroup');
export const layeringPolicy = resource('LayeringPolicy');
export const rendezvousPoint = resource('RendezvousPoint');
export const overlayFleet = resource('OverlayFleet');

export const selecting = (matchLabels) => ({ podSelector: { matchLabels } });

export function nodeObject(name: string, address: string, zone?: string, labels = {}) {
  return {
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name, labels: { ...labels, ...(zone && { 'topology.kubernetes.io/zone': zone }) } },
    status: { addresses: [{ type: 'InternalIP', address }] },
  };
}

export function podObject(id: string, nodeName: string, podIP: string | undefined, labels = {}) {
  const [namespace, name] = id.split('/');
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name, namespace, labels },
    spec: { nodeName },
    status: { podIP },
  };
}

export const namespaceObject = (name: string, labels = {}) => ({
  apiVersion: 'v1',
  kind: 'Namespace',
  metadata: { name, labels },
});

export const peerSecret = (peer: string, key: string) => ({
  apiVersion: 'v1',
  kind: 'Secret',
  metadata: { name: `grovecast-peer-${peer}` },
  type: 'grovecast.io/peer',
  stringData: { version: '1', key },
});

/** Stands for the group of the same name in that cluster. */
export function imported(id: string, cluster: string) {
  const [namespace, name] = id.split('/');
  return group(id, { import: { cluster, namespace, name } });
}
