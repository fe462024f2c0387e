/** Reads BPF programs from a compiler's object file: 64-bit little-endian ELF, with a section for each program. */

const SECTION = { bytes: 64, name: 0, type: 4, offset: 24, size: 32, link: 40, info: 44 };
const SHT_REL = 9;
const RELOCATION_BYTES = 16;
const SYMBOL_BYTES = 24;
const PSEUDO_MAP_FD = 0x10;

/** Returns a section's instructions, with the descriptor of a map in place of each symbol. */
export function instructionsOf(object: Buffer, section: string, maps: Record<string, { descriptor: number }>): Buffer {
  const headers = Array.from({ length: object.readUInt16LE(60) }, (_, index) =>
    object.subarray(object.readUInt32LE(40) + index * SECTION.bytes),
  );
  const field = (index: number, offset: number): number => (headers[index] as Buffer).readUInt32LE(offset);
  const content = (index: number): Buffer =>
    object.subarray(field(index, SECTION.offset), field(index, SECTION.offset) + field(index, SECTION.size));
  const nameAt = (table: Buffer, start: number): string => table.toString('latin1', start, table.indexOf(0, start));

  const names = content(object.readUInt16LE(62));
  const own = headers.findIndex((_, index) => nameAt(names, field(index, SECTION.name)) === section);
  if (own < 0) throw new Error(`the object file has no program ${section}`);
  const instructions = Buffer.alloc(content(own).length, content(own));
  for (const index of headers.keys()) {
    if (field(index, SECTION.type) !== SHT_REL || field(index, SECTION.info) !== own) continue;
    const [relocations, symbols] = [content(index), field(index, SECTION.link)];
    for (let at = 0; at < relocations.length; at += RELOCATION_BYTES) {
      const symbol = content(symbols).readUInt32LE(relocations.readUInt32LE(at + 12) * SYMBOL_BYTES);
      const name = nameAt(content(field(symbols, SECTION.link)), symbol);
      const map = maps[name];
      if (!map) throw new Error(`the program ${section} refers to "${name}", which is no map`);
      const instruction = instructions.subarray(relocations.readUInt32LE(at));
      (instruction[1] as number) |= PSEUDO_MAP_FD;
      instruction.writeInt32LE(map.descriptor, 4);
    }
  }
  return instructions;
}
