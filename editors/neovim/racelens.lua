-- Neovim 0.7 or later. Copy this file to ~/.config/nvim/plugin/, and put `racelens` on your PATH.
local clients = {}

local function root_of(folder)
  for _, marker in ipairs({ "racelens.toml", "compile_commands.json", ".git" }) do
    local found = marker == ".git" and vim.fn.finddir(marker, folder .. ";") or vim.fn.findfile(marker, folder .. ";")
    if found ~= "" then
      return vim.fn.fnamemodify(vim.fn.fnamemodify(found, ":h"), ":p:h")
    end
  end
  return folder
end

vim.api.nvim_create_autocmd({ "BufReadPost", "BufNewFile" }, {
  pattern = { "*.c", "*.h" },
  callback = function(event)
    local root = root_of(vim.fn.fnamemodify(event.file, ":p:h"))
    if not (clients[root] and vim.lsp.get_client_by_id(clients[root])) then
      clients[root] = vim.lsp.start_client({
        name = "racelens",
        cmd = { "racelens", "lsp" },
        root_dir = root,
      })
    end
    if clients[root] then
      vim.lsp.buf_attach_client(event.buf, clients[root])
    end
  end,
})
