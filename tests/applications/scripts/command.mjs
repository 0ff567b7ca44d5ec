// Usage: node command.mjs produce|consume FORWARDER NAME FILE

import { readFile, writeFile } from "node:fs/promises";

import { TcpTransport, UdpTransport, UnixTransport } from "@ndn/node-transport";

import { consume, produce } from "./object.mjs";

const [role, forwarder, name, file] = process.argv.slice(2);
const { protocol, hostname, port, pathname } = new URL(forwarder);
const face = await {
  "unix:": () => UnixTransport.createFace({}, pathname),
  "tcp:": () => TcpTransport.createFace({}, hostname, Number(port)),
  "udp:": () => UdpTransport.createFace({}, hostname, Number(port)),
}[protocol]();

if (role === "produce") {
  console.log(produce(face, name, await readFile(file)));
} else {
  await writeFile(file, await consume(face, name));
  // Interests for segments past the end would keep it for their lifetime.
  process.exit();
}
