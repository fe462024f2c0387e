/**
 * Values of every binary layout, and the code that writes and reads each. A specimen's name is its key in the recordings, and stays
 * when the code's names change. Fields of one type have different values, so that two cannot change places unnoticed.
 */

import { Handshake } from '../../../agent/control/peering/handshake.ts';
import { SecureChannel } from '../../../agent/control/peering/secure-channel.ts';
import { Counters } from '../../../agent/forward/counters.ts';
import { packetHeader, SwitchPort } from '../../../agent/forward/packet-header.ts';
import { SodiumCipher } from '../../../agent/host/cipher.ts';
import { TcpWay } from '../../../agent/host/peering/connection.ts';
import { LanElection } from '../../../agent/ports/lan/election.ts';
import { digestOf, domainsOf, nodeId, rankFor } from '../../../agent/wire/contact.ts';
import { FROM_LAN } from '../../../agent/wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../../../agent/wire/ip/ipv4.ts';
import { MoveReason, Refusal, readMessages, writeMessage } from '../../../agent/wire/messages.ts';
import { address, PeerType, sessionStatus } from '../../../agent/wire/peering.ts';
import { beacon, readSequenceHeader, writeSequenceHeader } from '../../../agent/wire/sequence-header.ts';
import { RESETS, readUnicast, writeUnicast } from '../../../agent/wire/unicast.ts';
import { AGENT_PORT, MAX_BODY_BYTES, WINDOW_BYTES } from '../../../client/wire.ts';
import { FakeSocket } from '../../fuzz/fake-socket.ts';

/** Without `read`, both ends compute it, and must arrive at the same. */
interface Specimen {
  value: unknown;
  write(): Buffer;
  read?(bytes: Buffer): unknown;
}

const encodedBy = (codec) => (value) => ({
  value,
  write() {
    const cursor = { buffer: Buffer.alloc(1_000), offset: 0 };
    codec.write(cursor, value);
    return cursor.buffer.subarray(0, cursor.offset);
  },
  read: (buffer) => codec.read({ buffer, offset: 0 }),
});
const computed = (value) => ({ value, write: () => Buffer.from(JSON.stringify(value)) });
const each = (prefix: string, toSpecimen, values) =>
  Object.entries(values).map(([name, value]) => [`${prefix} ${name}`, toSpecimen(value)]);

const contact = (name) => ({ name, id: nodeId(name), endpoint: `10.0.0.${name[1]}:7471`, location: ['eu', 'b'] });
const [one, two] = [contact('n1'), contact('n2')];
const group = 0xa1a2a3a4a5a6;
const flow = { group, source: 1, destination: 2 };
const copies = [{ source: 3, destination: two, tag: 4 }];
const nonce = Buffer.from('nonce');
const ranges = [{ from: 7, to: 9 }];
const probeStats = { sent: 2, echo: { sent: 3, received: 4 }, hello: 5, promisedTicks: 6, isOut: true, hears: false };
const subtreeMetrics = { size: 3, relays: true, roundTripMs: 1.25 };
const joining = (reason) => ({
  type: 'join',
  group,
  child: one,
  wants: false,
  details: { ...subtreeMetrics, move: { from: 4, reason } },
});
const refusing = (reason, redirect = undefined) => ({ type: 'refuse', group, reason, redirect });
const introducing = (metric) => ({ type: 'introduce', group, destination: two, preference: { metric, policy: 5 } });
const branch = { type: 'branch', group, rootpath: [{ id: 1, switchstamp: 2 }] };
const filter = { type: 'filter', group, digest: 1, index: 2, count: 3 };

const CONTROL_MESSAGES = {
  ping: { type: 'ping', serial: 1, probeStats },
  'ping, short': { type: 'ping', serial: 1 },
  pong: { type: 'pong', serial: 1, probeStats },
  paint: {
    type: 'paint',
    group,
    round: 1,
    painter: one,
    membershipId: 2,
    ignore: [3, 4],
    path: [{ depth: 5, id: 6, endpoint: '10.0.0.6:7471' }],
  },
  notify: { type: 'notify', group, round: 1, depth: 2, color: one, painters: [two] },
  concede: { type: 'concede', group, depth: 1, successor: two },
  'join, to merge': joining(MoveReason.merge),
  'join, to escape': joining(MoveReason.escape),
  'join, for a shortcut': joining(MoveReason.shortcut),
  stay: { type: 'stay', group, wants: true, leaving: false, subtree: { ...subtreeMetrics, member: two } },
  branch: { ...branch, wants: true, evicted: false, rooted: true, advice: { kicked: false, alternative: two } },
  'branch, evicted': { ...branch, wants: false, evicted: true, rooted: true, advice: { kicked: true } },
  'refuse, no member': refusing(Refusal.notMember),
  'refuse, loop': refusing(Refusal.loop),
  'refuse, full': refusing(Refusal.full, two),
  'refuse, no child': refusing(Refusal.notChild),
  leave: { type: 'leave', group },
  gossip: { type: 'gossip', group, members: [one, two] },
  probe: { type: 'probe', group, serial: 1, every: 2, child: one, details: subtreeMetrics },
  prospect: { type: 'probeReply', group, serial: 2, room: true, ancestors: [3, 4], neighbors: [two] },
  sample: { type: 'sample', group, stream: 1, sequence: 2 },
  lossprint: { type: 'lossprint', group, windows: [{ stream: 1, first: 2, span: 4, received: 3 }] },
  supersede: { type: 'supersede', group, successor: two },
  'introduce, by latency': introducing('Latency'),
  'introduce, by loss': introducing('Loss'),
  'introduce, by throughput': introducing('Throughput'),
  introduced: { type: 'introduced', group, destination: 2, accepted: true },
  ask: { type: 'ask', ...flow, copies },
  offer: { type: 'offer', ...flow, nonce, copies: [3, 4] },
  demand: { type: 'demand', ...flow, nonce, tag: 5, copies },
  ack: { type: 'ack', serial: 1 },
  card: {
    type: 'hello',
    digest: 1,
    contact: one,
    policyAttributes: [{ policy: 2, clique: 3, left: 4, right: 5 }],
    neighbors: [two],
  },
  vectors: {
    type: 'vectors',
    ...{ policy: 1, base: 2, serial: 3, index: 4, count: 5 },
    vectors: [
      { id: 6, distance: 7, prefinal: 8 },
      { id: 9, distance: 10, prefinal: 11, summary: { depth: 12, domain: 13, through: [14] } },
    ],
    withdrawn: [15],
  },
  'vectors held': { type: 'vectorsAck', policy: 1, serial: 2 },
  interest: { type: 'linkTableRequest', peers: [{ id: 2, endpoint: two.endpoint, weighsLoss: true }] },
  'link table': { type: 'linkTable', rows: [{ id: 1, roundTripMs: 2.5, share: 0.25, frames: 3 }] },
  nak: { type: 'nak', group, stream: 1, floor: 2, ranges },
  gone: { type: 'gone', group, stream: 2, upTo: 3, isShed: true },
  tally: { type: 'receiverReport', bytes: 1, timeMs: 2 },
  wish: { ...filter, isExclude: true, sources: [0xc0000201 | 0], prefixes: [{ first: 8, bits: 2, isWanted: false }] },
  'wish, with joins': {
    ...filter,
    isExclude: false,
    sources: ['\xfd-sixteen-bytes-'],
    prefixes: [],
    joins: [
      { source: 0x0a000001, first: 4, last: 5 },
      { first: 6, last: 7 },
    ],
  },
  'wish held': { type: 'filterAck', group, digest: 1 },
  carrying: { type: 'carrying', peer: 'west', rank: 'first' },
};

const ends = { from: one, sourcePort: 'here', port: 'there' };
const resetting = (cause) => ({ kind: 'reset', connection: 9, cause: RESETS.indexOf(cause) });

const UNICAST_MESSAGES = {
  datagram: { kind: 'datagram', ...ends },
  open: { kind: 'open', connection: 9, ...ends },
  segment: { kind: 'segment', connection: 9, number: 2, isLast: true },
  receipt: { kind: 'receipt', connection: 9, next: 2, limit: 3, ranges },
  reset: resetting('reset'),
  refusal: resetting('refused'),
  timeout: resetting('timedOut'),
};

const toPort = (port) => ({ source: 1, sourcePort: 'from', destination: 2, port, hopLimit: 3, policy: 4 });

const PACKET_LABELS = {
  control: { ...toPort(SwitchPort.control), endpoint: two.endpoint },
  data: { ...toPort(SwitchPort.data), piece: { serial: 5, index: 6, count: 7 } },
  envelope: toPort(SwitchPort.envelope),
  trace: { ...toPort(SwitchPort.trace), route: { domains: [5, 6], searched: [7] } },
};

const header = {
  write(cursor, value) {
    writeSequenceHeader(cursor.buffer, 0, 1, value);
    cursor.offset = 3 + cursor.buffer.readUInt16BE(1);
  },
  read: ({ buffer }) => readSequenceHeader(buffer, 1, 5),
};

const STANCES = {
  leading: {
    hears: true,
    isFit: false,
    isBest: true,
    isClosing: false,
    leader: 'first',
    advertisement: 2,
    receivedBytes: 3,
  },
  fit: { hears: true, isFit: true, isBest: false, isClosing: false, advertisement: 2, receivedBytes: 3 },
};

const SECRET = Buffer.alloc(32, 'made up');
const [eastNonce, westNonce] = [Buffer.alloc(16, 'east'), Buffer.alloc(16, 'west')];

function gatewayOf(cluster: string, peer: string) {
  const host = { cipher: new SodiumCipher(), fillRandom: (target) => target.fill(cluster), countDrop() {} };
  const handshake = new Handshake(host, SECRET, { cluster, name: `${cluster}-gateway`, sinceMs: 1_000 }, peer);
  const keys = handshake.keys(Buffer.alloc(16, cluster), Buffer.alloc(16, peer));
  return { handshake, channel: new SecureChannel(host, keys) };
}

/** Datagrams as they go over TCP. */
function overTcp(onDatagram = undefined) {
  const socket = new FakeSocket();
  const owner = { counters: new Counters(), batch: (work) => work(), onPending() {}, onDatagram };
  return { socket, connection: new TcpWay(socket, 'far', owner) };
}

const fromEast = (send, receive) => (value) => ({
  value,
  write() {
    const { socket, connection } = overTcp();
    send(gatewayOf('east', 'west'), connection, value);
    connection.flush();
    return Buffer.concat(socket.written);
  },
  read(bytes) {
    const [west, results] = [gatewayOf('west', 'east'), []];
    overTcp((_way, ...datagram) => results.push(receive(west, ...datagram))).socket.receive([bytes]);
    return results.at(-1);
  },
});

const peerHello = fromEast(
  ({ handshake }, way, { echo }) => handshake.greet(way, echo),
  ({ handshake }, ...datagram) => handshake.read(...datagram),
);

/** The body is the name of the type, and too long for one datagram. */
const inSession = fromEast(
  ({ channel }, way, body) =>
    channel.encrypt(
      { type: PeerType[body === 'bulletin' ? 'advertisement' : body], group, layer: 2 },
      Buffer.alloc(0),
      Buffer.from(body),
      45,
      (frame, length) => way.send(frame, 0, length),
    ),
  ({ channel }, datagram, start, length) =>
    channel.join(datagram, start, channel.decrypt(datagram, start, length))?.toString(),
);

function electionOf(id: number) {
  const election = new LanElection(id, 'floor');
  election.setSecrets([SECRET]);
  return election;
}

/** A gateway that has been alone for a second is active. Whoever hears it yields, unless only the hearer is fit. */
const greeting = ({ isFit }) => ({
  value: { isFit, isRival: true },
  write() {
    const [election, nowMs] = [electionOf(2), Date.UTC(2026, 0) + 0.5 - performance.timeOrigin];
    election.review(isFit, nowMs - 1_000);
    return Buffer.from(election.review(isFit, nowMs) ?? []);
  },
  read(bytes) {
    const election = electionOf(1);
    election.review(true, 0);
    election.handleHello(bytes, 7, 1_000);
    election.review(true, 1_000);
    return { isFit: !election.isActive, isRival: election.isRival(7, 1_000) };
  },
});

const controlMessage = encodedBy({ write: writeMessage, read: (cursor) => readMessages(cursor)[0] });
const hello = { nonce: eastNonce, name: 'east-gateway', sinceMs: 1_000 };
const sessionTypes = ['control', 'data', 'bulletin', 'onward', 'relayed'];

export const SPECIMENS = new Map<string, Specimen>([
  ...each('control message', controlMessage, CONTROL_MESSAGES),
  ...each('unicast', encodedBy({ write: writeUnicast, read: readUnicast }), UNICAST_MESSAGES),
  ...each('packet label', encodedBy(packetHeader), PACKET_LABELS),
  ['stamp', encodedBy(header)({ flags: 0, timeMs: 1, pauseMs: 2, number: 3, vector: [4, 5, 6] })],
  ['beacon', encodedBy(beacon)({ timeMs: 1, layers: [{ next: 2, pauseMs: 3, number: 4 }] })],
  ...each('peering', peerHello, { hello, answer: { ...hello, echo: westNonce } }),
  ...each('peering', inSession, Object.fromEntries(sessionTypes.map((type) => [type, type]))),
  ...each('peering stance', encodedBy(sessionStatus), STANCES),
  ['peering address', encodedBy(address)({ cluster: 'north', gateway: 'n1' })],
  ...each('LAN greeting', greeting, { fit: { isFit: true }, unfit: { isFit: false } }),
  ...each('computed', computed, {
    'flags of a packet': [CHECKSUM_UNFINISHED, FROM_LAN],
    'ids of a node and its domains': [one.id, ...domainsOf(one)],
    'digest of a text': digestOf('text'),
    'order of routers': rankFor(group, ['n1', 'n2', 'n3', 'n4', 'n5'].map(contact)).map(({ name }) => name),
    "port and limits of the library's socket": [AGENT_PORT, WINDOW_BYTES, MAX_BODY_BYTES],
  }),
]);

/** The codes of the control messages that this code knows: it finds such a message without fields cut short. */
export const knownCodes = () =>
  [...Array(256).keys()].filter((code) => {
    try {
      return readMessages({ buffer: Buffer.of(code, 0, 0), offset: 0 }).length > 0;
    } catch {
      return true;
    }
  });
