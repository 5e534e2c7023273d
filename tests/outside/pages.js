// Drives the public pages in Chromium, and prints what it saw as JSON. Usage: node pages.js CHROMIUM SITE SCREENSHOTS

const { chromium } = require("playwright-core");
const axe = require("axe-core");
const [executablePath, site, screenshots] = process.argv.slice(2);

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
  seen.provider = [await page.locator("h1").textContent(), await page.locator(".verdict h2").textContent()];
  await page.emulateMedia({ media: "print" });
  seen.printed = [await page.locator(".paper").isVisible(), await page.getByRole("button").isVisible()];
  await page.screenshot({ path: `${screenshots}/print.png`, fullPage: true });
  await page.emulateMedia({ media: "screen" });

  const paths = ["/", "/?q=okafor", "/?state=WV", "/?q=%22%3E%3Cb%3Ex", new URL(page.url()).pathname, "/provider/none", "/docs", "/docs/claims"];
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
