/** The part of sodium-native that the agent uses. The published typings lack this cipher. */
declare module 'sodium-native' {
  const sodium: {
    crypto_aead_chacha20poly1305_ietf_KEYBYTES: number;
    crypto_aead_chacha20poly1305_ietf_NPUBBYTES: number;
    crypto_aead_chacha20poly1305_ietf_encrypt(
      sealed: Buffer,
      plain: Buffer,
      associated: Buffer,
      unused: null,
      nonce: Buffer,
      key: Buffer,
    ): number;
    /** Throws if the tag is wrong. */
    crypto_aead_chacha20poly1305_ietf_decrypt(
      plain: Buffer,
      unused: null,
      sealed: Uint8Array,
      associated: Buffer,
      nonce: Buffer,
      key: Buffer,
    ): number;
    crypto_generichash(output: Buffer, input: Buffer, key: Buffer): void;
  };
  export default sodium;
}
