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

export class Plots {
  static async whenReady() {
    while (!window.Bokeh?.documents[0]?.is_idle) await nextFrame()
    return new Plots(Bokeh.documents[0])
  }

  constructor(document) {
    this.models = new Map([...document.all_models].map((model) => [model.name, model]))
    this.views = Object.values(Bokeh.index)
    this.views.forEach(leaveBoxesAlone)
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
