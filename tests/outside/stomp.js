// Binds a subscription with @stomp/stompjs, and prints each message's body until a ping.
// Usage: node stomp.js URL CERTIFICATE TOKEN SUBSCRIPTION
const { Client } = require("@stomp/stompjs");
const WebSocket = require("ws");

const [url, certificate, token, subscription] = process.argv.slice(2);
const fail = (cause) => {
  console.error(cause);
  process.exit(1);
};
const client = new Client({
  webSocketFactory: () => new WebSocket(url, ["v12.stomp", "v11.stomp"], { ca: require("fs").readFileSync(certificate) }),
  connectHeaders: { Authorization: `Bearer ${token}` },
  onStompError: fail,
  onWebSocketError: fail,
  onConnect: () => {
    client.subscribe("/private/notification", (message) => {
      console.log(message.body);
      if (!message.body.startsWith("bound")) client.deactivate();
    });
    client.publish({ destination: "/subscribe", body: `bind: ${subscription}` });
  },
});
client.activate();
