// BokehJS is made for plots that change now and then. These change 13 times a second all day, and whatever a paint
// allocates and drops makes the browser's heaps fragment and grow. Each function here replaces one of Bokeh's internal
// methods, and does nothing in a version that no longer calls it.

const NUMBER = /^[-−]?[\d.]+( s)?$/

export const nextFrame = () => new Promise(requestAnimationFrame)

/**
 * On each paint Bokeh restyles an empty box around every glyph and axis, for HTML that might be attached there.
 * The browser then recomputes styles some twenty times a frame. Nothing is attached in this page.
 */
function leaveBoxAlone(renderer) {
  renderer.update_position = () => {}
}

/** Bokeh asks the browser whether CSS overrides a colour or a font, a thousand times a frame. None does here. */
function ignoreCss(view) {
  for (const visual of view.visuals ?? []) visual._get_css_value = () => ""
}

/**
 * Chromium keeps every text that a canvas has measured or drawn, and the time axis has a new label each second.
 * Each pins a page of the heap, about 2 MB a minute. Written digit by digit, all numbers are a dozen texts.
 */
function writeNumbersByDigit() {
  const context = CanvasRenderingContext2D.prototype
  const {measureText, fillText} = context
  const widths = new Map()
  function widthOf(canvas, character) {
    const key = character + canvas.font
    if (!widths.has(key)) widths.set(key, measureText.call(canvas, character).width)
    return widths.get(key)
  }
  context.measureText = function (text) {
    if (!NUMBER.test(text)) return measureText.call(this, text)
    return {width: [...text].reduce((width, character) => width + widthOf(this, character), 0)}
  }
  context.fillText = function (text, x, y) {
    if (!NUMBER.test(text) || this.textAlign !== "left") return fillText.call(this, text, x, y)
    for (const character of text) {
      fillText.call(this, character, x, y)
      x += widthOf(this, character)
    }
  }
}

/** Bokeh sorts a line's points into a new tree for the mouse to find them. No line here reacts to the mouse. */
function leaveUnindexed(line) {
  Object.defineProperty(line, "_index_size", {value: 0})
}

/** Bokeh would read the old picture back into a new array, only to overwrite it. */
function copyPixelsOnce(image) {
  image._set_image_data_from_buffer = (i, bytes) => {
    const canvas = (image.image_data[i] = image._get_or_create_canvas(i))
    const pixels = new ImageData(bytes, canvas.width, canvas.height)
    canvas.getContext("2d", {willReadFrequently: true}).putImageData(pixels, 0, 0)
  }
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

export function tune(plots) {
  writeNumbersByDigit()
  for (const plot of plots) {
    for (const element of plot.element_views ?? []) element.reposition = () => {}
    paintOnNextFrame(plot)
    ignoreCss(plot)
    for (const renderer of plot.computed_renderer_views ?? []) {
      leaveBoxAlone(renderer)
      ignoreCss(renderer)
      const {glyph} = renderer
      if (!glyph) continue
      ignoreCss(glyph)
      if (glyph.model.type === "Line") leaveUnindexed(glyph)
      if (glyph.model.type.startsWith("Image")) copyPixelsOnce(glyph)
    }
  }
}
