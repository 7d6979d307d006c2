// Stores, reads and scans keys. Usage: node example.js [HOST:PORT]
// @ts-check
"use strict";

const path = require("node:path");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const PROTO = path.join(__dirname, "../../proto/tierkv/v1/kv.proto");

/** @param {string} endpoint */
function connect(endpoint) {
  // Sequence numbers are too large for a JavaScript number.
  const definition = loader.loadSync(PROTO, { longs: String, arrays: true });
  const { Kv } = /** @type {any} */ (grpc.loadPackageDefinition(definition)).tierkv.v1;
  // gRPC's own limit on replies, 4 MiB, is below the largest value.
  const options = { "grpc.max_receive_message_length": -1 };
  return new Kv(endpoint, grpc.credentials.createInsecure(), options);
}

/** @param {string} endpoint */
async function main(endpoint) {
  const kv = connect(endpoint);
  const put = promisify(kv.put.bind(kv));
  const get = promisify(kv.get.bind(kv));

  // Keys and values must be Buffers. A string would be read as base64.
  await put({ key: Buffer.from("fruit/apple"), value: Buffer.from("red") });
  await put({ key: Buffer.from("fruit/plum"), value: Buffer.from("blue"), sync: true });

  const { value } = await get({ key: Buffer.from("fruit/apple") });
  console.log(`fruit/apple is ${value ?? "missing"}`);

  for await (const { entries } of kv.scan({ prefix: Buffer.from("fruit/") })) {
    for (const entry of entries) {
      console.log(`${entry.key} = ${entry.value ?? ""}`);
    }
  }
  kv.close();
}

if (require.main === module) {
  main(process.argv[2] ?? "127.0.0.1:7420");
}
module.exports = { connect };
