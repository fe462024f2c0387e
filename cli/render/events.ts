import type { StateEvent } from '../../bus/events.ts';
import { printable } from './text.ts';

function whatHappened(event: StateEvent): string {
  if (event.type === 'linkDown') return `gets no answer from ${event.peer}`;
  if (event.type === 'pathChanged')
    return `sends ${event.metric} traffic to ${event.peer} ${event.via ? `via ${event.via}` : 'directly'}`;
  if (event.type === 'peerChanged')
    return event.way
      ? `reaches cluster ${event.peer} by ${event.way} ${event.at}`
      : `carries nothing for cluster ${event.peer}`;
  const group = `${event.namespace}/${event.group}`;
  if (event.type === 'parentChanged') {
    const place = event.parent === null ? 'is the root' : `is a child of ${event.parent}`;
    return `${group}: ${place}${event.tree === 2 ? ' on the second tree' : ''}${event.cause ? ` (${event.cause})` : ''}`;
  }
  if (event.type === 'gap') return `${group}: has missed ${event.missed ?? 'some'} of layer ${event.layer}`;
  if (event.type === 'layerShed') return `${group}: drops layer ${event.layer} (${event.cause})`;
  return `${group}: pod ${event.pod} ${event.type}`;
}

export function renderEvent(event: StateEvent): string {
  return printable(`${event.time}  ${event.type.padEnd(13)}  ${event.node}  ${whatHappened(event)}`);
}
