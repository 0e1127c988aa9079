// A browser refuses to start a Worker from a file, and the site's search runs in one.
// So on a page that was opened from the file system, a Worker's script runs in a hidden frame instead.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      this.frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { hidden: true }));
      const scope = this.frame.contentWindow;
      scope.postMessage = (data) => this.onmessage?.({ data });
      this.loaded = new Promise((onload) => {
        const onerror = (event) => this.onerror?.(event);
        scope.document.head.append(Object.assign(document.createElement("script"), { src: url, onload, onerror }));
      });
    }

    postMessage(data) {
      const message = new MessageEvent("message", { data: structuredClone(data) });
      this.loaded.then(() => this.frame.contentWindow?.dispatchEvent(message));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
