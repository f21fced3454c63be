// Putting a frame's arrays into Bokeh's models.

import {constants} from "./dom.js"

const ARRAYS = {uint8: Uint8Array, float32: Float32Array, float64: Float64Array}
const nextFrame = () => new Promise(requestAnimationFrame)

export function unpack(buffer) {
  const length = new DataView(buffer).getUint32(0, true)
  const header = new TextDecoder().decode(new Uint8Array(buffer, 8, length))
  return JSON.parse(header, (_, value) => {
    if (!value?.$array) return value
    const size = value.shape.reduce((a, b) => a * b, 1)
    const values = new ARRAYS[value.$array](buffer, 8 + length + value.offset, size)
    return value.shape.length === 1 ? values : {values, shape: value.shape}
  })
}

/**
 * On each paint Bokeh restyles an empty box around every glyph and axis, for HTML that might be attached there.
 * The browser then recomputes styles some twenty times a frame. Nothing is attached in this page.
 */
function leaveBoxesAlone(plot) {
  for (const renderer of plot.computed_renderer_views ?? []) renderer.update_position = () => {}
}

/**
 * Bokeh's own throttle can cancel a paint without settling its promise. The plot's `ready` would then never
 * resolve again, and would gather promises for as long as the page is open.
 */
function paintOnNextFrame(plot) {
  let painting = null
  plot.throttled_paint = () =>
    (painting ??= nextFrame().then(() => {
      painting = null
      plot.repaint()
    }))
}

/** `n_kept` columns of the `old` RGBA image from `shift` on, followed by the levels in `tail`. */
function scrolled(old, tail, shift, n_kept, palette) {
  const [height, n_new] = tail.shape
  const width = n_kept + n_new
  const image = new old.constructor(height * width, [height, width])
  const [from, to] = [old, image].map((array) => new Uint32Array(array.buffer, array.byteOffset, array.length))
  for (let row = 0; row < height; row++) {
    const start = row * width
    if (n_kept) to.set(from.subarray(start + shift, start + shift + n_kept), start)
    for (let i = 0; i < n_new; i++) to[start + n_kept + i] = palette[tail.values[row * n_new + i]]
  }
  return image
}

export class Plots {
  static async whenReady() {
    while (!window.Bokeh?.documents[0]?.is_idle) await nextFrame()
    return new Plots(Bokeh.documents[0])
  }

  constructor(document) {
    this.models = new Map([...document.all_models].map((model) => [model.name, model]))
    this.renderers = [...document.all_models].filter((model) => model.data_source)
    this.views = Object.values(Bokeh.index)
    this.views.forEach(leaveBoxesAlone)
    this.views.forEach(paintOnNextFrame)
  }

  setRange(name, [start, end]) {
    this.models.get(name).setv({start, end})
  }

  setSource(name, {image, shift, n_kept, ...columns}) {
    const source = this.models.get(name)
    if (image) {
      const old = source.data.image[0]
      const palette = constants.pixels[name.replace("source:", "")]
      columns.image = palette
        ? [scrolled(old, image, shift, n_kept, palette)]
        : [new old.constructor(image.values, image.shape)]
    }
    // Comparing old and new arrays would take longer than the server took to leave out what is unchanged.
    source.setv({data: columns}, {check_eq: false})
    this.hideIfEmpty(source)
  }

  /** Most marks are absent most of the time, and even an empty glyph takes time to paint. */
  hideIfEmpty(source) {
    for (const renderer of this.renderers) {
      if (renderer.data_source === source) renderer.visible = Boolean(source.get_length())
    }
  }

  /** Resolves once every change so far is on the canvases. */
  async painted() {
    await nextFrame()
    await Promise.all(this.views.map((view) => view.ready))
  }
}
