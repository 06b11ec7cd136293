// A digester behind a PLC that is as strict as real ones are, on an OPC UA stack other than the service's.
//
//     node server.js FOLDER OPTIONS_AS_JSON
//
// It prints what happens as JSON lines, takes orders as JSON lines, and exits when its input closes.
// It trusts only the client certificates in FOLDER/pki/trusted/certs.

import { join } from "node:path";
import { createInterface } from "node:readline";
import opcua from "node-opcua";

const { AttributeIds, DataType, DataValue, MessageSecurityMode, SecurityPolicy, StatusCodes, Variant } = opcua;
const [folder, given] = process.argv.slice(2);
const options = { secure: false, user: null, password: null, ...JSON.parse(given) };
const report = (kind, details) => console.log(JSON.stringify({ kind, ...details }));

const STEP_SECONDS = 360;
const WATCHDOG_MS = 20000;
const LOCAL_DILUTION = 0.0981;
const COUNT = 1e-4; // of the raw nodes, in g/L and 1/h

const plant = { S: 0.13, X: (2 - 0.13) / 27.27, feed: 2, D: LOCAL_DILUTION, setpoint: LOCAL_DILUTION };
const plc = { clock: 1.8e9, ack: 0, heartbeat: 0, beatAt: -Infinity, allowed: true, estimate: 0 };
const statuses = {};
const growth = () => (0.4 * plant.S * plant.X) / (0.4 + plant.S);

function advance() {
  const following = plc.allowed && performance.now() - plc.beatAt < WATCHDOG_MS;
  plant.D = following ? plant.setpoint : LOCAL_DILUTION;
  const parts = 100;
  const dt = STEP_SECONDS / 3600 / parts;
  for (let part = 0; part < parts; part++) {
    const rate = growth();
    plant.X += dt * (rate - plant.D * plant.X);
    plant.S += dt * (plant.D * (plant.feed - plant.S) - 27.27 * rate);
  }
  plc.clock += STEP_SECONDS;
  report("step", { ...plant, following, clock: plc.clock });
}

function beat(count) {
  if (count !== plc.heartbeat) plc.beatAt = performance.now();
  plc.heartbeat = count;
}

function acknowledge(clock) {
  plc.ack = clock;
  if (clock === plc.clock) advance();
}

// Name -> type, reader, writer, unit and range.
const NODES = {
  Substrate: ["Float", () => plant.S, null, "g/L", [0, 10]],
  SubstrateRaw: ["Int16", () => Math.round(plant.S / COUNT)],
  GasFlow: ["Float", () => 75 * growth()],
  FeedConcentration: ["Float", () => plant.feed, null, "g/L", [0, 20]],
  Dilution: ["Float", () => plant.D],
  DilutionSetpoint: ["Float", () => plant.setpoint, (value) => (plant.setpoint = value)],
  DilutionSetpointRaw: ["Int16", () => Math.round(plant.setpoint / COUNT), (raw) => (plant.setpoint = raw * COUNT)],
  Heartbeat: ["Int16", () => plc.heartbeat, beat],
  RemoteAllowed: ["Boolean", () => plc.allowed],
  Clock: ["Double", () => plc.clock],
  ClockAck: ["Double", () => plc.ack, acknowledge],
  BiomassEstimate: ["Float", () => plc.estimate, (value) => (plc.estimate = value)],
};

function addNode(namespace, device, name, [type, read, write, unit, range]) {
  const access = write ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const common = {
    componentOf: device,
    browseName: name,
    nodeId: `s=${name}`,
    dataType: type,
    accessLevel: access,
    userAccessLevel: access,
    minimumSamplingInterval: 100,
  };
  const node = unit
    ? namespace.addAnalogDataItem({
        ...common,
        engineeringUnits: { unitId: -1, displayName: unit },
        engineeringUnitsRange: { low: range[0], high: range[1] },
      })
    : namespace.addVariable(common);
  node.bindVariable(
    {
      timestamped_get: () =>
        new DataValue({
          value: new Variant({ dataType: DataType[type], value: read() }),
          statusCode: StatusCodes[statuses[name] ?? "Good"],
          sourceTimestamp: new Date(Date.UTC(1601, 0, 1)),
        }),
      timestamped_set: async ({ value }) => {
        write(value.value);
        return StatusCodes.Good;
      },
    },
    true,
  );
  // Like an S7, it takes a bare value only. This comes before the stack adds timestamps of its own.
  const store = node.writeAttribute.bind(node);
  node.writeAttribute = (context, item, done) => {
    const { value, sourceTimestamp, serverTimestamp } = item.value;
    const finish = (error, status) => {
      report("write", { node: name, value: value.value, type: DataType[value.dataType], status: status?.name });
      done(error, status);
    };
    if (item.attributeId === AttributeIds.Value && (sourceTimestamp || serverTimestamp)) {
      return finish(null, StatusCodes.BadWriteNotSupported);
    }
    return store(context, item, finish);
  };
}

const store = (name) =>
  new opcua.OPCUACertificateManager({ rootFolder: join(folder, name), automaticallyAcceptUnknownCertificate: false });

const server = new opcua.OPCUAServer({
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  port: options.port,
  serverInfo: { applicationUri: "urn:dilutio:test-plc" },
  serverCertificateManager: store("pki"),
  userCertificateManager: store("user-pki"),
  securityModes: options.secure
    ? [MessageSecurityMode.Sign, MessageSecurityMode.SignAndEncrypt]
    : [MessageSecurityMode.None],
  securityPolicies: options.secure
    ? [SecurityPolicy.Basic256Sha256, SecurityPolicy.Aes128_Sha256_RsaOaep, SecurityPolicy.Aes256_Sha256_RsaPss]
    : [SecurityPolicy.None],
  allowAnonymous: !options.user,
  userManager: { isValidUser: (user, password) => user === options.user && password === options.password },
  serverCapabilities: {
    maxSessions: 3,
    operationLimits: { maxNodesPerRead: 3, maxNodesPerWrite: 1, maxNodesPerBrowse: 2 },
  },
});
await server.initialize();
const namespace = server.engine.addressSpace.registerNamespace("urn:dilutio:plant");
const device = namespace.addObject({ organizedBy: server.engine.addressSpace.rootFolder.objects, browseName: "Digester" });
for (const [name, described] of Object.entries(NODES)) addNode(namespace, device, name, described);
server.on("create_session", (session) => report("session", { timeout: session.sessionTimeout }));
server.on("session_closed", () => report("closed", {}));
await server.start();
report("listening", { certificate: server.certificateFile });

for await (const line of createInterface({ input: process.stdin })) {
  const order = JSON.parse(line);
  Object.assign(plant, order.plant);
  Object.assign(statuses, order.statuses);
  report("done", {});
}
process.exit(0);
