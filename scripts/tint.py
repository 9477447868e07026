"""Gives every shader in a folder to Tint, the WGSL compiler of Chromium's WebGPU.

usage: tint.py FOLDER     such as one that `mvbsde shaders --tiles gpu` has written

Tint is stricter than naga: it refuses a barrier in control flow that may not be uniform.
"""

import os
import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

FLAGS = ["--no-sandbox", "--enable-unsafe-webgpu", "--use-webgpu-adapter=swiftshader"]

COMPLAINTS = """async shaders => {
    const device = await (await navigator.gpu.requestAdapter()).requestDevice();
    const found = [];
    for (const [name, code] of shaders) {
        const { messages } = await device.createShaderModule({ code }).getCompilationInfo();
        found.push(...messages.map(it => `${name}:${it.lineNum}: ${it.type}: ${it.message}`));
    }
    return found;
}"""


def complaints(folder: Path) -> list[str]:
    shaders = [[path.name, path.read_text()] for path in sorted(folder.glob("*.wgsl"))]
    if not shaders:
        return [f"{folder} has no .wgsl file"]
    chromium = os.environ.get("MVBSDE_CHROMIUM") or shutil.which("chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=FLAGS).new_page()
        # WebGPU needs a secure context, which a local folder is and a blank page is not.
        page.goto(folder.resolve().as_uri())
        return list(page.evaluate(COMPLAINTS, shaders))


if __name__ == "__main__":
    sys.exit("\n".join(complaints(Path(sys.argv[1]))) or 0)
