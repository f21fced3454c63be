// BokehJS is made for plots that change now and then. These change 13 times a second all day, and whatever a paint
// allocates and drops makes the browser's heaps fragment and grow. The functions here replace methods that a paint
// calls, most of them internal to Bokeh. The browser tests pass with Bokeh 3.8 and 3.9.

const GLYPHS = ["glyph", "decimated_glyph", "selection_glyph", "nonselection_glyph", "muted_glyph"]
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
 * They pin ever more pages of its heap. Written digit by digit, all numbers are a dozen texts.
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

/** Most marks are absent most of the time, and Bokeh would still save the canvas's state and clip it for each. */
function skipHidden(plot) {
  const paint = plot._paint_levels
  plot._paint_levels = (...args) => {
    const value = plot.computed_renderer_views.filter((renderer) => renderer.displayed)
    Object.defineProperty(plot, "computed_renderer_views", {value, configurable: true})
    try {
      paint.apply(plot, args)
    } finally {
      delete plot.computed_renderer_views
    }
  }
}

/** An axis's labels are all upright and alike, so the canvas's state is saved and their font parsed only once. */
function shareLabelState(axis) {
  const draw = axis._draw_major_labels
  axis._draw_major_labels = (context, ...args) => {
    context.save()
    context.save = context.restore = () => {}
    try {
      draw.call(axis, context, ...args)
    } finally {
      delete context.save
      delete context.restore
      context.restore()
    }
  }
}

/** Bokeh sorts a line's points into a new tree for the mouse to find them. No line here reacts to the mouse. */
function leaveUnindexed(line) {
  Object.defineProperty(line, "_index_size", {value: 0})
  line._index_data = () => {}
}

/** Bokeh would read the old picture back into a new array, only to overwrite it. */
function reusePixels(image) {
  let pixels
  image._set_image_data_from_buffer = (i, bytes) => {
    const canvas = (image.image_data[i] = image._get_or_create_canvas(i))
    const {width, height} = canvas
    if (pixels?.width !== width || pixels.height !== height) pixels = new ImageData(width, height)
    pixels.data.set(bytes)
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

function tuneGlyph(glyph) {
  ignoreCss(glyph)
  if (glyph.model.type === "Line") leaveUnindexed(glyph)
  if (glyph.model.type.startsWith("Image")) reusePixels(glyph)
}

export function tune(plots) {
  writeNumbersByDigit()
  for (const plot of plots) {
    for (const element of plot.element_views ?? []) element.reposition = () => {}
    Object.defineProperty(plot, "base_font_size", {value: plot.base_font_size})
    paintOnNextFrame(plot)
    skipHidden(plot)
    ignoreCss(plot)
    for (const renderer of plot.computed_renderer_views ?? []) {
      leaveBoxAlone(renderer)
      ignoreCss(renderer)
      if (renderer._draw_major_labels) shareLabelState(renderer)
      for (const role of GLYPHS) if (renderer[role]) tuneGlyph(renderer[role])
    }
  }
}
