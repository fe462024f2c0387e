import { EventEmitter } from 'node:events';

/** As much of a TCP socket as the agent and the library use. It leads nowhere, and all of it happens at once. */
export class FakeSocket extends EventEmitter {
  destroyed = false;
  writableLength = 0;
  written: Buffer[] = [];
  error: Error | undefined;

  setNoDelay = () => this;
  setTimeout = () => this;
  write = (bytes: Buffer) => this.written.push(Buffer.from(bytes)) > 0;
  destroySoon = () => this.destroy();

  destroy(error?: Error) {
    this.error ??= error;
    this.destroyed = true;
  }

  receive(chunks: Buffer[]) {
    for (const chunk of chunks) if (!this.destroyed) this.emit('data', chunk);
  }
}
