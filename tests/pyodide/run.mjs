// Runs pytest on the CPython in npm's pyodide: node run.mjs TOOLS [pytest's arguments]
// TOOLS holds node_modules/pyodide, and pure Python packages in site-packages.
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";

const [tools, ...args] = process.argv.slice(2);
const { loadPyodide } = await import(pathToFileURL(resolve(tools, "node_modules/pyodide/pyodide.mjs")));
const pyodide = await loadPyodide();
pyodide.mountNodeFS("/project", resolve("."));
pyodide.mountNodeFS("/packages", resolve(tools, "site-packages"));
pyodide.FS.chdir("/project");
pyodide.runPython("import sys; sys.path[:0] = '/project', '/packages'");
process.exit(pyodide.pyimport("tests.pyodide.main").main(pyodide.toPy(args)));
