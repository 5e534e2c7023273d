// For each line {json, xml}: the npm package fhir's XML for the JSON, and its JSON for the XML and for its own XML.
const { Fhir } = require("fhir");

const fhir = new Fhir();
for (const line of require("fs").readFileSync(0, "utf8").split("\n").filter(Boolean)) {
  const { json, xml } = JSON.parse(line);
  const theirs = fhir.objToXml(json);
  console.log(JSON.stringify({ xml: theirs, fromOurs: fhir.xmlToObj(xml), fromTheirs: fhir.xmlToObj(theirs) }));
}
