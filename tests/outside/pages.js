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
  await page.getByRole("link", { name: "Prior authorization" }).click();
  await page.getByRole("link", { name: "E0424" }).click();
  await page.getByLabel("Decision").selectOption("deny");
  await page.getByLabel("Reason").fill("<b>No.</b>");
  await page.getByRole("button", { name: "Decide" }).click();
  await page.getByText("Denied", { exact: true }).first().waitFor();

  const consolePaths = ["sign-in", "overview", "matches", "organization", "authorizations"].map((name) => `/console/${name}`);
  const decided = new URL(page.url()).pathname;
  await page.goto(`${site}/console/authorizations`);
  consolePaths.push(decided, await page.getByRole("link", { name: "E0250" }).getAttribute("href"));
  const paths = [...consolePaths, "/", "/?q=okafor", "/?state=WV", "/?q=%22%3E%3Cb%3Ex", providerPath, "/provider/none", "/docs", "/docs/claims"];
  for (const width of [1100, 375]) {
    await page.setViewportSize({ width, height: 720 });
    for (const [at, path] of paths.entries()) {
      await page.goto(site + path);
      await page.evaluate(axe.source);
      const { violations } = await page.evaluate(() => axe.run());
      seen.violations.push(...violations.filter(({ impact }) => impact !== "minor").map(({ id }) => `${path}: ${id}`));
      if (await page.evaluate(() => document.documentElement.scrollWidth > innerWidth)) seen.overflowing.push(path);
      if (await page.locator("main b").count()) seen.errors.push(`${path}: text became markup`);
      await page.screenshot({ path: `${screenshots}/${width}-${at}.png` });
    }
  }
  await browser.close();
  console.log(JSON.stringify(seen));
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
