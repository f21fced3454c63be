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
 * On each paint Bokeh rewrites every renderer's style sheet with the text it had, and the browser then
 * recomputes styles some twenty times a frame. Skipping such rewrites saves a third of a frame's time.
 */
function skipIdleRestyling(view) {
  const sheet = view.computed_renderer_views?.[0]?.position
  const prototype = sheet && Object.getPrototypeOf(sheet)
  const replace = prototype?.replace
  if (!replace) return
  prototype.replace = function (css, styles) {
    if (styles != null || css !== this.css) replace.call(this, css, styles)
  }
}

export class Plots {
  static async whenReady() {
    while (!window.Bokeh?.documents[0]?.is_idle) await nextFrame()
    return new Plots(Bokeh.documents[0])
  }

  constructor(document) {
    this.models = new Map([...document.all_models].map((model) => [model.name, model]))
    this.views = Object.values(Bokeh.index)
    skipIdleRestyling(this.views[0])
  }

  setRange(name, [start, end]) {
    this.models.get(name).setv({start, end})
  }

  setSource(name, columns) {
    const source = this.models.get(name)
    if (columns.image) {
      const {values, shape} = columns.image
      const image = new source.data.image[0].constructor(values.length, shape)
      const pixels = constants.pixels[name.replace("source:", "")]
      if (pixels) {
        const palette = Uint32Array.from(pixels)
        for (let i = 0; i < values.length; i++) image[i] = palette[values[i]]
      } else {
        image.set(values)
      }
      columns = {...columns, image: [image]}
    }
    // Comparing old and new arrays would take longer than the server took to leave out what is unchanged.
    source.setv({data: columns}, {check_eq: false})
  }

  /** Resolves once every change so far is on the canvases. */
  async painted() {
    await nextFrame()
    await Promise.all(this.views.map((view) => view.ready))
  }
}
