/** Just enough of nftables' netlink interface for the bridge guard and the host's port, so that the image needs no `nft` program. */
import { isDeepStrictEqual } from 'node:util';
import { type Address, bytesOf } from '../wire/ip/address.ts';
import { attribute, Family, Flag, int32, message, Netlink, nested, text } from './netlink.ts';

const NFNL_SUBSYS_NFTABLES = 10;
const NFT_GOTO = -4;
const NFT_RANGE_NEQ = 1;
const Batch = { begin: 16, end: 17 };
const Command = {
  newTable: 0,
  getTable: 1,
  deleteTable: 2,
  newChain: 3,
  deleteChain: 5,
  newRule: 6,
  deleteRules: 8,
  newSet: 9,
  deleteSet: 11,
  newElements: 12,
  deleteElements: 14,
};
const LIST_ELEMENT = 1;
const Register = { verdict: 0, value: 1 };
const ELEMENTS_PER_MESSAGE = 1_024;

export const TableFamily = { ip: 2, netdev: 5, bridge: 7 };
/** The first two are of the netdev family, and the last two of the ip family. */
export const Hook = { ingress: 0, egress: 1, bridgeForward: 2, input: 1, output: 3 };
export const Meta = { protocol: 1, priority: 2, inputInterface: 4, outputInterface: 5, socketUser: 10 };
export const Verdict = { drop: 0, accept: 1 };
/** Only `nft list` uses these. */
export const KeyType = { ipv4: 7, ipv6: 8, port: 13, interfaceIndex: 20 };

export interface NamedSet {
  name: string;
  keyType: number;
  /** Addresses, ports or interface indexes. */
  keys: Set<Address>;
}

/** A rule is a series of expressions. Loads fill one register, and tests end the rule unless it matches. */
export type Rule = Buffer[];

export interface Chain {
  name: string;
  /** Without one, only a rule of a later chain leads here. */
  hook?: { number: number; device?: string; priority?: number };
  rules: Rule[];
}

export interface Ruleset {
  sets: NamedSet[];
  chains: Chain[];
}

export const NO_RULES: Ruleset = { sets: [], chains: [] };

/** Big-endian, unlike the numbers of rtnetlink. */
const number = (type: number, value: number): Buffer => attribute(type, bytesOf(value));
const expression = (kind: string, ...fields: Buffer[]): Buffer =>
  nested(LIST_ELEMENT, [text(1, kind), nested(2, fields)]);

export const loadMeta = (key: number): Buffer => expression('meta', number(1, Register.value), number(2, key));

export const Header = { link: 0, network: 1 };

export const loadFrom = (header: number, offset: number, length: number): Buffer =>
  expression('payload', number(1, Register.value), number(2, header), number(3, offset), number(4, length));

/** Clears the register's bits that `bits` lacks. */
export const mask = (bits: Buffer): Buffer =>
  expression(
    'bitwise',
    number(1, Register.value),
    number(2, Register.value),
    number(3, bits.length),
    nested(4, [attribute(1, bits)]),
    nested(5, [attribute(1, Buffer.alloc(bits.length))]),
  );

export const Comparison = { equal: 0, unequal: 1, below: 2, atMost: 3, above: 4, atLeast: 5 };

export const compare = (comparison: number, value: Buffer): Buffer =>
  expression('cmp', number(1, Register.value), number(2, comparison), nested(3, [attribute(1, value)]));

export const isOutside = (first: Buffer, last: Buffer): Buffer =>
  expression(
    'range',
    number(1, Register.value),
    number(2, NFT_RANGE_NEQ),
    nested(3, [attribute(1, first)]),
    nested(4, [attribute(1, last)]),
  );

export const isIn = (set: NamedSet): Buffer => expression('lookup', text(1, set.name), number(2, Register.value));

export const decide = (verdict: number, ...fields: Buffer[]): Buffer =>
  expression('immediate', number(1, Register.verdict), nested(2, [nested(2, [number(1, verdict), ...fields])]));

export const goTo = (chain: Chain): Buffer => decide(NFT_GOTO, text(2, chain.name));

const toInterface = (kind: string, field: number, index: number): Rule => [
  expression('immediate', number(1, Register.value), nested(2, [attribute(1, int32(index))])),
  expression(kind, number(field, Register.value)),
];

/** These two send the frame out of another interface. They are of the netdev family. */
export const copyTo = (index: number): Rule => toInterface('dup', 2, index);
export const redirectTo = (index: number): Rule => toInterface('fwd', 1, index);

export const NO_TRACKING = expression('notrack');

const byName = <T extends { name: string }>(items: T[]): Map<string, T> =>
  new Map(items.map((item) => [item.name, item]));

/** One table in the kernel. Every change is one transaction, so no packet meets half of it. */
export class NftTable {
  readonly #family: keyof typeof TableFamily;
  readonly #name: Buffer;
  /** It stays open: closing it waits for the kernel to free what a transaction has deleted. */
  #netlink: Netlink | undefined;
  /** Undefined if unknown. */
  #installed: Ruleset | undefined;

  constructor(family: keyof typeof TableFamily, tableName: string) {
    this.#family = family;
    this.#name = text(1, tableName);
  }

  /** Sends only what differs from the last ruleset. One without chains removes the table. */
  apply(wanted: Ruleset): void {
    const installed = this.#installed;
    const isWanted = wanted.chains.length > 0;
    if (installed?.chains.length === 0 && !isWanted) return;
    // A removal is not tried again: it fails where the kernel has no such tables.
    this.#installed = isWanted ? undefined : wanted;
    if (!isWanted || !installed?.chains.length || !this.#update(installed, wanted)) {
      // Creating the table first makes its deletion succeed whether or not it was there.
      const create = this.#command(Command.newTable);
      const contents = isWanted ? [create, ...this.#changes(NO_RULES, wanted)] : [];
      this.#transact([create, this.#command(Command.deleteTable), ...contents]);
    }
    this.#installed = wanted;
  }

  /** Returns false if someone has deleted the table, as `nft flush ruleset` does. The next `apply` then makes it anew. */
  verify(): boolean {
    if (!this.#installed?.chains.length) return true;
    try {
      this.#netlink?.request('find the nftables table', [this.#command(Command.getTable)]);
      return true;
    } catch {
      this.#installed = undefined;
      return false;
    }
  }

  /** False if the kernel refuses, as when someone else has deleted the table or a chain has gone with its device. */
  #update(installed: Ruleset, wanted: Ruleset): boolean {
    try {
      const changes = this.#changes(installed, wanted);
      if (changes.length > 0) this.#transact(changes);
      return true;
    } catch {
      return false;
    }
  }

  /** Rules go first and come last, since they refer to chains and sets. */
  #changes(from: Ruleset, to: Ruleset): Buffer[] {
    const [oldChains, chains] = [byName(from.chains), byName(to.chains)];
    const [oldSets, sets] = [byName(from.sets), byName(to.sets)];
    const differsFrom = (others: Map<string, Chain>) => (chain: Chain) =>
      !isDeepStrictEqual(chain, others.get(chain.name));
    const stale = from.chains.filter(differsFrom(chains));
    const isKept = ({ name, hook }: Chain, others: Map<string, Chain>): boolean =>
      others.has(name) && isDeepStrictEqual(hook, others.get(name)?.hook);
    return [
      ...stale.map(({ name }) => this.#command(Command.deleteRules, text(2, name))),
      ...stale
        .filter((chain) => !isKept(chain, chains))
        .map(({ name }) => this.#command(Command.deleteChain, text(3, name))),
      ...from.sets
        .filter(({ name }) => !sets.has(name))
        .map(({ name }) => this.#command(Command.deleteSet, text(2, name))),
      ...to.sets.flatMap((set, index) => this.#setChanges(oldSets.get(set.name), set, index + 1)),
      ...to.chains
        .filter(differsFrom(oldChains))
        .flatMap((chain) => [
          ...(isKept(chain, oldChains) ? [] : [this.#newChain(chain)]),
          ...chain.rules.map((rule) => this.#command(Command.newRule, text(2, chain.name), nested(4, rule))),
        ]),
    ];
  }

  #newChain({ name, hook }: Chain): Buffer {
    const device = hook?.device === undefined ? [] : [text(3, hook.device)];
    const attachment = hook
      ? [nested(4, [number(1, hook.number), number(2, hook.priority ?? 0), ...device]), text(7, 'filter')]
      : [];
    return this.#command(Command.newChain, text(3, name), ...attachment);
  }

  #setChanges(old: NamedSet | undefined, set: NamedSet, id: number): Buffer[] {
    if (old === set) return [];
    const { name, keyType, keys } = set;
    const isIndex = keyType === KeyType.interfaceIndex;
    const keyBytes = keyType === KeyType.ipv6 ? 16 : keyType === KeyType.port ? 2 : 4;
    const encode = (key: Address): Buffer => (isIndex ? bytesOf(key).reverse() : bytesOf(key).subarray(-keyBytes));
    const elements = (command: number, changed: Iterable<Address>): Buffer[] => {
      const encoded = [...changed].map((key) => nested(LIST_ELEMENT, [nested(1, [attribute(1, encode(key))])]));
      const commands = [];
      while (encoded.length > 0)
        commands.push(this.#command(command, text(2, name), nested(3, encoded.splice(0, ELEMENTS_PER_MESSAGE))));
      return commands;
    };
    if (old)
      return [
        ...elements(Command.deleteElements, old.keys.difference(keys)),
        ...elements(Command.newElements, keys.difference(old.keys)),
      ];
    const fields = [text(2, name), number(4, keyType), number(5, keyBytes), number(10, id)];
    // This user data tells `nft list` that the keys are in the host's byte order.
    if (isIndex) fields.push(attribute(13, Buffer.of(0, 4, 1, 0, 0, 0)));
    return [this.#command(Command.newSet, ...fields), ...elements(Command.newElements, keys)];
  }

  #command(command: number, ...fields: Buffer[]): Buffer {
    // In nf_tables' numbering, each kind of object has a command to create, to get and to delete.
    const flags = command % 3 === 0 ? Flag.create | (command === Command.newRule ? Flag.append : 0) : 0;
    const header = Buffer.of(TableFamily[this.#family], 0, 0, 0);
    return message((NFNL_SUBSYS_NFTABLES << 8) | command, flags, [header, this.#name, ...fields]);
  }

  #transact(commands: Buffer[]): void {
    const marker = (type: number): Buffer => message(type, 0, [Buffer.of(0, 0, 0, NFNL_SUBSYS_NFTABLES)]);
    this.#netlink ??= new Netlink(Family.netfilter);
    const batch = [marker(Batch.begin), ...commands, marker(Batch.end)];
    this.#netlink.request(`change the nftables ${this.#family} table`, batch);
  }
}
