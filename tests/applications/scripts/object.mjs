// A segmented object over an NDNts face, in Node or in a browser.

import { AltUri, Version } from "@ndn/naming-convention2";
import { enableNfdPrefixReg } from "@ndn/nfdmgmt";
import { digestSigning } from "@ndn/packet";
import { BufferChunkSource, discoverVersion, fetch, serveVersioned } from "@ndn/segmented-object";

/** Registers `prefix` and serves `bytes` under it. Gives the name with its version. */
export function produce(face, prefix, bytes) {
  enableNfdPrefixReg(face);
  const source = new BufferChunkSource(bytes, { chunkSize: 8000 });
  return AltUri.ofName(serveVersioned(prefix, source, { pOpts: { fw: face.fw } }).prefix);
}

/** Gives the bytes of an object, having found its version if `uri` has none. */
export async function consume(face, uri) {
  const cOpts = { fw: face.fw, verifier: digestSigning };
  let name = AltUri.parseName(uri);
  if (!name.at(-1).is(Version)) {
    name = await discoverVersion(name, { cOpts: { ...cOpts, retx: 3 } });
  }
  return fetch(name, { cOpts });
}
