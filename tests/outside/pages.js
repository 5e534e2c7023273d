// Drives the web pages in Chromium, and prints what it saw as JSON. Usage: node pages.js CHROMIUM SITE SCREENSHOTS SET_UP_LINK

const { chromium } = require("playwright-core");
const axe = require("axe-core");
const [executablePath, site, screenshots, setUpLink] = process.argv.slice(2);

(async () => {
  const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
  const page = await browser.newPage();
  const seen = { errors: [], violations: [], overflowing: [] };
  page.on("pageerror", (error) => seen.errors.push(error.message));
  page.on("console", (message) => message.text().includes("Content Security Policy") && seen.errors.push(message.text()));

  async function inspect(name) {
    await page.evaluate(axe.source);
    if (await page.locator("main b").count()) seen.errors.push(`${name}: text became markup`);
    for (const width of [375, 1100]) {
      await page.setViewportSize({ width, height: 720 });
      const { violations } = await page.evaluate(() => axe.run());
      seen.violations.push(...violations.filter(({ impact }) => impact !== "minor").map(({ id }) => `${name}: ${id}`));
      if (await page.evaluate(() => document.documentElement.scrollWidth > innerWidth)) seen.overflowing.push(name);
      await page.screenshot({ path: `${screenshots}/${width}-${name.replace(/\W+/g, "-")}.png` });
    }
  }

  await page.goto(site);
  await page.getByRole("searchbox").pressSequentially("okafro");
  await page.getByText("1 provider matches.").waitFor();
  seen.found = await page.locator("#results a").textContent();
  await page.locator("#results a").press("Enter");
  await page.waitForURL("**/provider/*");
  const providerPath = new URL(page.url()).pathname;
  seen.provider = [await page.locator("h1").textContent(), await page.locator(".verdict h2").textContent()];
  await page.emulateMedia({ media: "print" });
  seen.printed = [await page.locator(".paper").isVisible(), await page.getByRole("button").isVisible()];
  await page.screenshot({ path: `${screenshots}/print.png`, fullPage: true });
  await page.emulateMedia({ media: "screen" });

  await page.goto(setUpLink);
  await page.getByLabel("Name").fill("<b>admin</b>");
  await page.getByLabel("Password").fill("a long password");
  await page.getByLabel("The same again").fill("a long password");
  await page.getByRole("button", { name: "Create and sign in" }).click();
  await page.getByRole("link", { name: "Prior authorization", exact: true }).click();
  await page.getByRole("link", { name: "E0424" }).click();
  await page.getByLabel("Decision").selectOption("deny");
  await page.getByLabel("Reason").fill("<b>No.</b>");
  await page.getByRole("button", { name: "Decide" }).click();
  await page.getByText("Denied", { exact: true }).first().waitFor();

  const names = `sign-in overview import licenses licenses/new licenses/WV-MDR-1 matches screening authorizations organization
    organizations users account subscriptions jobs audit backup requests`;
  const consolePaths = names.split(/\s+/).map((name) => `/console/${name}`);
  const note = () => consolePaths.push(new URL(page.url()).pathname);
  note();

  const drop = async (name, text) => {
    const dataTransfer = await page.evaluateHandle(([name, text]) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([text], name));
      return transfer;
    }, [name, text]);
    await page.locator(".drop").dispatchEvent("drop", { dataTransfer });
  };
  const roster = "Profession,License No.,Status,Last Name,<b>Extra\nPhysician,77,<b>On leave,<b>Nash,\nPhysician,,Active,<b>Void,";
  await page.getByRole("link", { name: "Import", exact: true }).click();
  await drop("<b>board.csv", roster);
  await page.getByLabel("Issuing state").fill("WV");
  await page.getByRole("button", { name: "Preview" }).click();
  await page.getByLabel("The status “<b>On leave”").selectOption("ACTIVE_WITH_RESTRICTIONS");
  await page.getByRole("button", { name: "Preview again" }).click();
  await page.getByText("not on file → ACTIVE_WITH_RESTRICTIONS").waitFor();
  await inspect("preview");
  await page.getByRole("button", { name: "Import", exact: true }).click();
  await page.getByText("Imported.").waitFor();
  note();
  await page.getByRole("link", { name: "See the licenses" }).click();
  await page.getByRole("link", { name: "WV-MDR-77" }).click();
  const [answer] = await Promise.all([page.waitForResponse("**/*77.json"), page.getByRole("link", { name: "MLVS document" }).click()]);
  seen.imported = (await answer.json()).status;

  await page.goto(`${site}/console/screening`);
  await drop("staff.csv", "NPI,Last Name\n2900009012,<b>Okafor");
  await page.getByRole("button", { name: "Screen" }).click();
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name: "Download the dated report" }).click()]);
  seen.screened = require("fs").readFileSync(await download.path(), "utf8").includes("2900009012,good");
  await inspect("screened");

  await page.getByRole("link", { name: "Organizations" }).click();
  await page.getByLabel("Name").fill("<b>Clinic");
  await page.getByRole("button", { name: "Add" }).click();
  await page.getByText("Add a token").click();
  await page.getByLabel("Label").fill("<b>Label");
  await page.getByRole("button", { name: "Add the token" }).click();
  await page.getByText("shown only this once").waitFor();
  await inspect("token");
  await page.reload();
  seen.tokens = await page.getByText("<b>Label").count();
  note();

  await page.goto(`${site}/console/authorizations`);
  consolePaths.push(await page.getByRole("link", { name: "E0250" }).getAttribute("href"));
  const paths = [...consolePaths, "/", "/?q=okafor", "/?state=WV", "/?q=%22%3E%3Cb%3Ex", providerPath, "/provider/none", "/nowhere", "/docs", "/docs/claims"];
  for (const path of paths) {
    await page.goto(site + path);
    await inspect(path);
  }
  await browser.close();
  console.log(JSON.stringify(seen));
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
