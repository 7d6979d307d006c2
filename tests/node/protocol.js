// Holds the server to gRPC's documents, as grpc-js sees it. It ends by stopping the server.
// Usage: node protocol.js HOST:PORT SERVER_PID
"use strict";

const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { once } = require("node:events");
const { setTimeout: sleep } = require("node:timers/promises");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const { connect } = require("../../clients/node/example.js");

const [endpoint, pid] = process.argv.slice(2);
const call = (kv, method, request) => promisify(kv[method].bind(kv))(request);
const key = (text) => Buffer.from(String(text));

async function pipelineOfTinyMessages(kv) {
  const stream = kv.pipeline();
  for (let number = 0; number < 5000; number++) {
    stream.write({ operations: [{ put: { key: key(number), value: key("v"), sync: true } }] });
  }
  stream.end();
  let stored = 0;
  for await (const { outcomes } of stream) {
    stored += outcomes.filter((it) => it.put).length;
  }
  assert.equal(stored, 5000);
}

async function manyPutsAtOnce(kv, count, size) {
  const put = (_, it) => call(kv, "put", { key: key(it % 10), value: randomBytes(size), sync: true });
  const replies = await Promise.all(Array.from({ length: count }, put));
  assert.equal(new Set(replies.map((it) => it.sequence)).size, count);
}

async function gzip(kv) {
  const options = { "grpc.default_compression_algorithm": grpc.compressionAlgorithms.gzip };
  const zipping = new kv.constructor(endpoint, grpc.credentials.createInsecure(), options);
  for (const value of [key(""), randomBytes(100), Buffer.alloc(2 << 20, "ab")]) {
    await call(zipping, "put", { key: key("zipped"), value });
    assert.deepEqual((await call(kv, "get", { key: key("zipped") })).value, value);
  }
  zipping.close();
}

async function scanCutByAStop(kv) {
  for (let number = 0; number < 40; number++) {
    await call(kv, "put", { key: key(`large/${number}`), value: Buffer.alloc(1_000_000) });
  }
  const scan = kv.scan({ prefix: key("large/") });
  const failure = new Promise((resolve) => scan.on("error", resolve));
  await once(scan, "readable");
  await sleep(1000);
  process.kill(Number(pid), "SIGTERM");
  await sleep(200);
  scan.resume();
  assert.equal((await failure).code, grpc.status.UNAVAILABLE);
}

async function main() {
  const kv = connect(endpoint);
  await Promise.all([kv, kv, kv, kv].map(pipelineOfTinyMessages));
  await manyPutsAtOnce(kv, 500, 10_000);
  await manyPutsAtOnce(kv, 1200, 70_000);
  await gzip(kv);
  await scanCutByAStop(kv);
  kv.close();
  console.log("done");
}

main();
