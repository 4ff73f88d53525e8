-- Prints the diagnostics and one hover of the open file, as JSON.
vim.wait(60000, function() return #vim.diagnostic.get(0) > 0 end)
local params = { textDocument = vim.lsp.util.make_text_document_params(), position = { line = 10, character = 5 } }
local _, hover = next(vim.lsp.buf_request_sync(0, "textDocument/hover", params, 60000) or {})
io.stdout:write(vim.json.encode({ diagnostics = vim.diagnostic.get(0), hover = hover and hover.result }))
vim.cmd("qall!")
